"""Which method to trust, and every remedy that names one."""
