#!/usr/bin/env bash
# A two-node Slurm on loopback, for the tests. Needs root, and Debian's slurmctld, slurmd,
# slurm-client and munge.
#   tools/slurm.sh start DIR && export SLURM_CONF=DIR/slurm.conf
#   tools/slurm.sh stop DIR
set -euo pipefail
folder=$(realpath -m "${2:?Usage: tools/slurm.sh start|stop DIR}")
export SLURM_CONF=$folder/slurm.conf

if [[ $1 == stop ]]; then
  [[ -f $folder/slurmctld.pid ]] && timeout 20 scancel --partition=test || true
  for file in "$folder"/*.pid; do [[ -f $file ]] && kill "$(<"$file")" || true; done
  exit
fi

mkdir -p "$folder"/{state,spool/{n1,n2}}
cat >"$SLURM_CONF" <<END
ClusterName=neuro-factory-test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=17000
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
# A requeued job waits until its credential has expired.
AuthInfo=socket=$folder/munge.sock,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MpiDefault=pmi2
# As at many sites.
KillOnBadExit=1
WaitTime=1
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17001 CPUs=4
NodeName=n2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17002 CPUs=4
PartitionName=test Nodes=ALL Default=YES State=UP
END
mungekey --create --force --keyfile="$folder/munge.key"
munged --force --key-file="$folder/munge.key" --socket="$folder/munge.sock" \
  --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" --seed-file="$folder/munge.seed"
slurmctld
slurmd -N n1
slurmd -N n2
for _ in {1..60}; do
  [[ $(sinfo --noheader --states=idle --format=%D) == 2 ]] && exit
  sleep 0.5
done
tail "$folder"/*.log >&2
exit 1
