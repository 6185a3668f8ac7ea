//! What requests and replies say of a cost: whose it is, and who caused it.
