: A transmitter pulse that a further spike prolongs, with a voltage block and a calcium current.
NEURON {
    POINT_PROCESS Pulse
    USEION ca READ cai WRITE ica
    NONSPECIFIC_CURRENT i
    RANGE length, unbinding
}
PARAMETER { length = 1.5 (ms)  unbinding = 0.1 (/ms) }
ASSIGNED { v (mV)  i (nA)  ica (nA)  cai (mM)  on  peak (uS) }
STATE { bound }
INITIAL { on = 0  peak = 0  bound = 0 }
BREAKPOINT {
    SOLVE binding METHOD cnexp
    i = peak*bound*v/(1 + 0.1*exp(-0.06*v))/(1 + 100*cai)
    ica = 0.2*i
}
DERIVATIVE binding { bound' = on*(1 - bound) - unbinding*bound }
NET_RECEIVE(weight (uS), count) {
    if (flag == 1) {
        on = 0
    } else if (on) {
        net_move(t + length)
    } else {
        on = 1
        count = count + 1
        peak = weight*(1 + 1/count)
        net_send(length, 1)
    }
}
