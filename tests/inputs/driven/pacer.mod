: An electrode that switches itself on and off.
NEURON { POINT_PROCESS Pacer  ELECTRODE_CURRENT i  RANGE period }
COMMENT
VERBATIM
no C at all
ENDVERBATIM
ENDCOMMENT
PARAMETER { period = 7.3 (ms) }
ASSIGNED { i (nA)  amplitude (nA) }
INITIAL {
    amplitude = 0
    net_send(period/2, 2)
}
BREAKPOINT { i = amplitude }
NET_RECEIVE(weight) {
    amplitude = -0.2 - amplitude
    net_send(period, 2)
}
