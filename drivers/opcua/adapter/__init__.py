"""Every use of asyncua's insides, for our client and for our servers.

Its public interface has no way to resume a session, to limit a client or to mend the faults named
below. So its version is pinned, and tests/drivers/test_adapters.py tries each name.
"""
