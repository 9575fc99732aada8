#!/bin/bash
# A study's driver on one GPU, for as many time limits as the study takes:
#
#     sbatch driver.sbatch study.toml [further arguments of `qfgp run`]
#
# Submit it from the environment that has qfgp. The config file must name a storage.
# Five minutes before the limit, the job stops the driver and puts itself back in the queue.
# Started again, after that or after pre-emption or a node's failure, the driver resumes.
# If no call finished within a whole time limit, none ever would: the job ends, and says so.
#
#SBATCH --job-name=qfgp-driver
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@300
#SBATCH --output=qfgp-driver-%j.log
#SBATCH --open-mode=append

study=${1:?"usage: sbatch driver.sbatch study.toml"}
echo "Start $((${SLURM_RESTART_COUNT:-0} + 1)) of job $SLURM_JOB_ID on $(hostname)"

# Older versions of torch need this in deterministic mode, should the simulator switch that on.
export CUBLAS_WORKSPACE_CONFIG=${CUBLAS_WORKSPACE_CONFIG:-:4096:8}

# The complete and failed trials. No model is fitted, so a large study is counted in time too.
finished() {
    local counts
    counts=$(qfgp status "$study" --counts) || return
    awk '/^Trials: / && !seen++ { calls = $2 + $6 } END { print calls + 0 }' <<<"$counts"
}

before=$(finished) || exit

out_of_time=
trap 'out_of_time=yes; kill -TERM $!' USR1
trap 'kill -TERM $!' TERM

qfgp run "$study" --device "${DEVICE:-cuda}" "${@:2}" &
driver=$!

# A signal ends `wait` early, while the driver is still storing what has arrived.
while kill -0 $driver 2>/dev/null; do
    wait $driver
done
wait $driver
status=$?

if [[ $out_of_time && $status != 0 ]]; then
    # If the trials cannot be counted now, the next start tries again, and ends if it cannot either.
    if ! after=$(finished) || ((after > before)); then
        env -u SLURM_CLUSTERS scontrol requeue "$SLURM_JOB_ID"
    else
        echo "No call finished within this job's time limit, so it is not requeued: each start" \
            "begins the workers' wait and their calls anew. Give sbatch a --time longer than" \
            "both together, or run the driver outside a job. The study is kept." >&2
        exit 4
    fi
fi
exit $status
