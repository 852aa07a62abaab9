"""One CalcJob per program run."""
