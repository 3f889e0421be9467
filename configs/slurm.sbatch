#!/bin/bash
# A run of any length, as a job that requeues itself shortly before its time limit:
#   lmcma init my.toml  # name your objective in it
#   sbatch configs/slurm.sbatch my.toml
#   sbatch --time=4:00:00 --signal=B:USR1@600 configs/slurm.sbatch my.toml
# It does so after RUN_FOR, or at SLURM's warning. Further arguments go to `lmcma run`.
# Keep resources.memory in the config at or under --mem, and leave time for one evaluation before
# the limit. If the job is killed all the same, submit it again: nothing is lost.
#SBATCH --job-name=lmcma
#SBATCH --time=24:00:00
#SBATCH --mem=1G
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM warns only this shell, and kills what is left of a job once this shell has ended. So pass
# each signal on, and outlive the daemon. A trap runs at once only during a `wait`, and ends it.
daemon='' last_signal=''
pass_on() {
    interrupted=yes
    [ "$last_signal" = TERM ] || last_signal=$1
    [ -z "$daemon" ] || kill -s "$1" "$daemon" 2>/dev/null
}
trap 'pass_on USR1' USR1
trap 'pass_on TERM' TERM INT HUP

: "${1:?name a config file}"
lmcma run --for "${RUN_FOR:-23h30m}" --wait-lock "$@" &
daemon=$!
[ -z "$last_signal" ] || pass_on "$last_signal"
interrupted=yes
while [ "$interrupted" ]; do
    interrupted=''
    wait "$daemon"
    status=$?
done
trap '' USR1

# 138 is a SIGUSR1 that came before Python could handle it. After a SIGTERM the job is not ours
# to requeue: it was cancelled, or SLURM requeues it by itself.
if [ "$last_signal" != TERM ] && [[ $status = 75 || $status = 138 ]]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
