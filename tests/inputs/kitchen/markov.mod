: A kinetic scheme that is gated by calcium, with arrays and a loop.
DEFINE STEPS 2
NEURON { SUFFIX markov  USEION k READ ek WRITE ik  USEION ca READ cai  RANGE gbar }
PARAMETER { gbar = 0.004 (S/cm2) }
ASSIGNED { v (mV)  ek  ik  cai  up[STEPS] }
STATE { c1 c2 o }
INITIAL { SOLVE scheme STEADYSTATE sparse }
BREAKPOINT {
    SOLVE scheme METHOD sparse
    ik = gbar*o*(v - ek)
}
KINETIC scheme {
    rates()
    ~ c1 <-> c2 (up[0], 0.3)
    ~ c2 <-> o (up[1]*cai/(cai + 1e-3), 0.2)
    CONSERVE c1 + c2 + o = 1
}
PROCEDURE rates() {
    FROM i = 0 TO STEPS - 1 { up[i] = (i + 1)*(1 + tanh((v + 30)/15)) }
}
