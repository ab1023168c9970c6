"""A small convolutional network: factory train DATA -o RUN --network network.py"""

from keras import layers

# The network reads the signal itself, as (rows, samples, channels), with each channel standardised.
# Without this line it reads what the default network does, as (rows, features).
READS_SIGNAL = True


def network(inputs, parameters):
    """Return (rows, features), from which layers for the estimates and their errors go on.

    To give the estimates yourself, return {"estimate": ...} as (rows, parameters), from -1 to 1
    over each prior. Add "log_spread", the logarithm of each one's likely error, for intervals that
    differ from row to row. A further argument `width` gets --width, and `factory tune` varies it.
    """
    x = inputs
    for filters in (16, 32, 32):
        x = layers.Conv1D(filters, 7, strides=3, padding="same")(x)
        x = layers.Activation("silu")(layers.BatchNormalization(momentum=0.9)(x))
    return layers.Dense(16 * parameters, "silu")(layers.Flatten()(x))
