learning = year = None
