from lmcma_daemon.cli import main

main()
