"""Network models, virtual electrodes and the simulated rig."""
