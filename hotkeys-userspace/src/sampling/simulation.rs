//! Tests of the pacer and the estimator together, on a simulated server.
