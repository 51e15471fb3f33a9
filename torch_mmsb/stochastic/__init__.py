"""`RiemannianSOAP`, which takes one gradient a step and needs no line search."""
