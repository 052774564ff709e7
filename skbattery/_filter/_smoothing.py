def smooth(model, memory, readings):
    raise NotImplementedError
