"""The functions that objects_0.4.0.pickle refers to by name. Code that is pickled by value ties it to one Python."""


def decay(t, y):
    return -y


def half(t, y):
    return y[0] - 0.5


def crowding(t, y):
    return -y * y


def growth(t, y):
    return y
