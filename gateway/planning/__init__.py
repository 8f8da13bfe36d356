"""Planning in the daemon: state to problem, problem to worker, plan to wishes."""
