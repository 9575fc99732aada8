#!/bin/bash
# The regret benchmark, its repeats shared among the GPUs of a job array. From the repository's
# root, in an environment that has qfgp with its `benchmarks` extra:
#
#     sbatch docs/slurm/benchmark.sbatch [further arguments of benchmarks/search/regret.py]
#
# Each task writes one shard to regret-JOB/. The first also queues a job that, once all have
# succeeded, merges them into regret-JOB/merged.txt. For another size, give `--array=0-N`.
#
#SBATCH --job-name=qfgp-regret
#SBATCH --array=0-19
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --output=regret-%A-%a.log

set -euo pipefail
folder=regret-$SLURM_ARRAY_JOB_ID
mkdir -p "$folder"

if [[ $SLURM_ARRAY_TASK_ID == 0 && ${SLURM_RESTART_COUNT:-0} == 0 ]]; then
    # The array's id means something only on this cluster.
    env -u SBATCH_CLUSTERS -u SLURM_CLUSTERS \
        sbatch --job-name=qfgp-merge --dependency="afterok:$SLURM_ARRAY_JOB_ID" \
        --kill-on-invalid-dep=yes --partition="$SLURM_JOB_PARTITION" \
        ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"} --time=00:10:00 --mem=4G \
        --output="$folder/merged.txt" \
        --wrap="python -m benchmarks.search.regret --merge $folder/shard-*.json"
fi

python -m benchmarks.search.regret --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" \
    --out "$folder/shard-$SLURM_ARRAY_TASK_ID.json" --device "${DEVICE:-cuda}" "$@"
