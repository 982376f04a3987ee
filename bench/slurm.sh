#!/bin/bash
# Starts a private one-node SLURM on 127.0.0.1, and runs a job that is signalled, checkpoints, requeues and
# finishes. Needs root and Debian's slurmctld, slurmd, slurm-client and munge. It takes about three minutes.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export PATH=$root/.venv/bin:$PATH
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
daemons=()
trap 'scancel --quiet --me || true; kill "${daemons[@]}"; wait; rm -rf "$work"' EXIT

export SLURM_CONF=$work/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
StateSaveLocation=$work
SlurmdSpoolDir=$work
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SchedulerParameters=sched_interval=1
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
(umask 077; head -c 128 /dev/urandom > munge.key)
munged --foreground --force --socket="$work/munge.socket" --key-file="$work/munge.key" --pid-file="$work/munge.pid" \
    --seed-file="$work/munge.seed" > munge.log 2>&1 &
daemons+=($!)
sleep 1
slurmctld -D > slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D > slurmd.log 2>&1 &
daemons+=($!)

wait_for() {
    for _ in $(seq 400); do
        "$@" > /dev/null 2>&1 && return
        sleep 1
    done
    echo "Gave up waiting for: $*" >&2
    tail -n 20 ./*.log ./*.out >&2
    exit 1
}
node_is_idle() { sinfo --noheader | grep -q idle; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }

input=("$root/examples/silicon.toml" "--set=kpoints.grid=[6,6,6]" --set=symmetry.enabled=false)
pardft "${input[@]}" --output whole > /dev/null
pardft jobscript "${input[@]}" --output requeued --ranks 2 --time 10min > job.sbatch
wait_for node_is_idle
job=$(sbatch --parsable job.sbatch)
wait_for grep -qE '^ +1 +-' requeued/pardft.log
scancel --signal=USR1 "$job"
wait_for queue_is_empty

grep -E 'Stopped|continuing|Converged' "slurm-$job.out"
python - <<'PYTHON'
import json

whole, requeued = (json.load(open(f"{name}/results.json")) for name in ("whole", "requeued"))
error = abs(whole["free_energy"] - requeued["free_energy"]) / 27.211386
print(f"{requeued['scf_iterations']} of {whole['scf_iterations']} iterations after the requeue; off by {error:.1e} Ha")
assert requeued["converged"] and requeued["scf_iterations"] < whole["scf_iterations"] and error < 1e-8
PYTHON
