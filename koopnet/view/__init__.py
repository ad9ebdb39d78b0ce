"""Pictures and notebook views of frozen records. `koopnet.plot` and the public classes call them."""
