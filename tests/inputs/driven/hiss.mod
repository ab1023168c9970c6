: An Ornstein-Uhlenbeck current.
NEURON { POINT_PROCESS Hiss  NONSPECIFIC_CURRENT i  RANGE size }
PARAMETER { size = 0.02 (nA)  tau = 0.5 (ms) }
ASSIGNED { i (nA)  x (nA) }
INITIAL { x = normrand(0, size) }
BREAKPOINT {
    SOLVE wander
    i = x
}
PROCEDURE wander() { x = x*exp(-dt/tau) + normrand(0, size*sqrt(1 - exp(-2*dt/tau))) }
