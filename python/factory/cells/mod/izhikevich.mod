TITLE The simple model of Izhikevich (2003), IEEE Trans. Neural Netw. 14:1569

: The potential is a state of its own, because a mechanism cannot reset the membrane's.

NEURON {
    SUFFIX izhikevich
    RANGE a, b, c, d, drive
}

PARAMETER {
    a = 0.01 (/ms)
    b = 0.2
    c = -65 (mV)
    d = 2 (mV/ms)
    drive = 0 (mV/ms)
}

ASSIGNED {
    v (mV)
    dt (ms)
}

STATE {
    vm (mV)
    u (mV/ms)
}

INITIAL {
    vm = v
    u = -13  : whatever b is, as in Ben-Shalom et al. (2019)
}

BREAKPOINT { SOLVE advance }

: Backward Euler on both variables. That is a quadratic in the change of vm, solved directly.
PROCEDURE advance() {
    LOCAL gain, offset, force, damping, change
    if (vm > 30) {
        vm = c
        u = u + d
    }
    gain = a*dt/(1 + a*dt)
    offset = vm + 62.5  : 0.04 vm^2 + 5 vm + 140 = 0.04 offset^2 - 16.25
    force = dt*(0.04*offset*offset - 16.25 + drive - u - gain*(b*vm - u))
    damping = 1 - dt*(0.08*offset - gain*b)
    change = 2*force/(damping + sqrt(damping*damping - 0.16*dt*force))
    vm = vm + change
    u = u + gain*(b*vm - u)
}
