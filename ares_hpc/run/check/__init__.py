"""`ares-hpc check`: what a run would read and need, found without starting one."""
