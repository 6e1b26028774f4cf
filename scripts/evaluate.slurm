#!/bin/bash
# Evaluate a dataset on two nodes of four GPUs each:
#
#     sbatch scripts/evaluate.slurm DATA/mmpd results
#
# Every node must see the dataset and the results folder. If the job is killed, submit it again.
#
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --requeue

set -euo pipefail

srun rppg-torch evaluate "$1" --out "$2" --cache "$2/cache" --methods joint,pos,chrom \
    --accelerator gpu --nodes "$SLURM_NNODES" --devices "$SLURM_NTASKS_PER_NODE" \
    --workers "$((SLURM_CPUS_PER_TASK / 2))"
