"""Incremental gradient methods with lagged updates: SAG, SAGA, IAG, SIG, SVRG, SIG-M, Katyusha and SGD."""
