"""A spiking soma with a dendrite. Each function below gives it one kind of input."""

from neuron import h

soma, dend = h.Section(name="soma"), h.Section(name="dend")
soma.L = soma.diam = 20
dend.L, dend.diam, dend.nseg = 300, 2, 7
dend.connect(soma)
soma.insert("hh")
dend.insert("pas")
dend.g_pas, dend.e_pas = 1e-4, -65
h.celsius = 6.3
kept = []


def keep(thing, **values):
    for name, value in values.items():
        setattr(thing, name, value)
    kept.append(thing)
    return thing


def connect(source, synapse, weight_us, delay_ms=1.0, **options):
    connection = keep(h.NetCon(source, synapse, **options), delay=delay_ms)
    connection.weight[0] = weight_us
    return connection


def regular(start_ms, interval_ms, noise=0):
    return keep(h.NetStim(), start=start_ms, interval=interval_ms, number=1000, noise=noise)


def netstims(noise=0):
    for place, x in enumerate((0, 0.3, 0.3, 0.8, 1)):
        synapse = keep(h.Exp2Syn(dend(x)), tau1=0.3, tau2=2 + place, e=-10 * place)
        connect(regular(place, 7.31 + place, noise), synapse, 0.002, delay_ms=place / 3)
    keep(h.AlphaSynapse(dend(0.6)), onset=20, tau=2, gmax=0.004)
    # A source that another one starts.
    burst = keep(h.NetStim(), start=-1, interval=2, number=3)
    connect(regular(11, 25), burst, 1)
    connect(burst, keep(h.ExpSyn(soma(0.5)), e=-80), 0.01)


def pulses():
    dend.insert("store")
    for x in (0.2, 0.2, 0.9):
        synapse = keep(h.Pulse(dend(x)))
        for interval_ms in (0.9, 13.7):  # the first comes again while the pulse is on
            connect(
                keep(regular(4 + 10 * x + interval_ms / 50, interval_ms), number=4), synapse, 0.004
            )


def depression():
    synapse = keep(h.Depressing(dend(0.5)))
    for interval_ms in (3, 11):
        connect(regular(0, interval_ms), synapse, 0.01, delay_ms=0)


def pacemaker():
    keep(h.Pacer(dend(0.5)))


def autapse():
    synapse = keep(h.ExpSyn(soma(0.5)), e=-85, tau=6)
    connect(soma(0.5)._ref_v, synapse, 0.05, delay_ms=2.5, sec=soma).threshold = -20


def played():
    connection = connect(None, keep(h.Exp2Syn(dend(0.7))), 0.005)
    kept.append(h.FInitializeHandler(lambda: [connection.event(t) for t in (0, 12.3, 12.3, 41)]))


def settled():
    netstims()
    h("proc init() { finitialize(v_init)  while (t < 10.01) { fadvance() } }")


def pointers():
    for here, there in ((soma(0.5), dend(1)), (dend(1), soma(0.5))):
        h.setpointer(there._ref_v, "other", keep(h.Bridge(here)))
    soma.insert("follower")
    h.setpointer(soma(0.5)._ref_n_hh, "gate", soma(0.5).follower)


def far_pointer():
    dend.insert("follower")
    for segment in dend:
        h.setpointer(soma(0.5)._ref_n_hh, "gate", segment.follower)


def closed_loop():
    relay = keep(h.IntFire1())
    connect(soma(0.5)._ref_v, relay, 2, sec=soma)
    connect(relay, keep(h.ExpSyn(soma(0.5)), e=-85), 0.05)


def flicker():
    dend.insert("flicker")


def noise():
    keep(h.Hiss(dend(0.5)))


def failures():
    connect(regular(0, 0.5), keep(h.Unreliable(dend(0.5))), 0.0005)
