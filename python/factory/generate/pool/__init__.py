"""Spreading a job's rows over cores and nodes.

task           consecutive rows, and what a worker does with them
workers        the worker processes of one rank
scheduler      hands tasks to free workers, and puts the results back in order
mpi            teams of ranks, in which one writes and the others lend it their workers
work_stealing  how the writers of an MPI job even out their rows
job_array      the tasks of a Slurm job array, which share only a folder
"""
