"""Any executable as the objective, called once for each point or kept alive."""
