: LINEAR and NONLINEAR, in INITIAL and at each step, with equations in an order that needs pivoting.
: The scheme is of first order, but one of its rates depends on a state.
NEURON { SUFFIX systems  NONSPECIFIC_CURRENT i  RANGE g, bias, root }
PARAMETER { g = 2e-3  bias = 1  root = 1 }
ASSIGNED { v  i  up  product }
STATE { c[2] o  x z  p q  r }
INITIAL {
    SOLVE rest
    x = 3
    z = 3
    r = 1
    SOLVE curve
    SOLVE pair
}
BREAKPOINT {
    SOLVE curve
    SOLVE pair
    SOLVE scheme METHOD sparse
    i = g*(o + product/4 + p*q/4 + r/4)*(v + 80)
}
LINEAR rest {
    up = bias*exp((v + 60)/25)
    ~ c[1]*up = 2*o
    ~ c[0] + c[1] + o = 1
    ~ c[0]*up - c[1] = 0
}
KINETIC scheme {
    up = bias*exp((v + 60)/25)
    ~ c[0] <-> c[1] (up, 1)
    ~ c[1] <-> o (up, (2 + 30*o))
    CONSERVE c[0] + c[1] + o = 1
}
NONLINEAR curve {
    product = x*z
    ~ z*z*z + z = 2 + bias*(v + 90)/50
    ~ x*x + product = 3
    ~ r*r = root + 3*exp(-t)
}
LINEAR pair SOLVEFOR p, q {
    ~ (v + 65)*p/100 + q = 1 + o
    ~ p - (v + 65)*q/100 = 1
}
