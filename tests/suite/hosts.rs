//! Every server on a host, with `--all`.
