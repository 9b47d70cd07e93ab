"""The paper's own algorithms: its literal chain and its asymptotic bootstrap."""
