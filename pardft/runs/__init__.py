"""From an input to a finished task: the plan, the job with its checkpoints, and the models of time and memory."""
