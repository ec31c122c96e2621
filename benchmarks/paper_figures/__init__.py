"""The claims of Figs. 2 to 6 of Nejatbakhsh et al. (2020), each tested on several networks."""
