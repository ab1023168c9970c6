FUNCTION boltzmann(v (mV), half (mV), slope (mV)) {
    boltzmann = 1/(1 + exp((half - v)/slope))
}

: Stands for what enters the cell in a spike. Its mean is 1 at twenty spikes of 1 ms a second.
FUNCTION influx(v (mV)) {
    influx = 50*boltzmann(v, -15, 3)
}
