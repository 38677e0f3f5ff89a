def publish(name, results, plots):
    return ""
