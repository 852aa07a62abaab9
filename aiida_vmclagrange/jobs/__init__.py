"""This package holds the job protocol: what passes between a job and the process that submits it."""
