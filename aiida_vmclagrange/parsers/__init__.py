"""Turn a job's files into output nodes or an exit code."""
