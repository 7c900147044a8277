def constrained(objective, *a):
    return objective
