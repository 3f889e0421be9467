#!/bin/bash
# A run of any length, as a job of 24 hours that requeues itself:
#   sbatch configs/slurm.sbatch my.toml
# Keep resources.memory in the config at or under --mem, and RUN_FOR under --time by at least
# one evaluation. If the job is killed all the same, submit it again: nothing is lost.
#SBATCH --job-name=lmcma
#SBATCH --time=24:00:00
#SBATCH --mem=1G
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append

lmcma run "${1:?name a config file}" --for "${RUN_FOR:-23h30m}" --wait-lock
status=$?
if [ "$status" -eq 75 ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
