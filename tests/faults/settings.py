"""The nodes' time limits, in seconds. They are short, so that a brief fault outlasts them."""

NODES = 3
MAX_LAG = 0.4
REDIS_TIMEOUT = 0.4
CLAIM_LIFETIME = 0.6
LOAD_TIMEOUT = 1.0
FLUSH_INTERVAL = 0.1
SYNC_INTERVAL = 0.2
RECONCILE_INTERVAL = 5.0

# In bytes. Besides its entries, a node holds its program and its compiled policies, and compiles more.
MAX_MEMORY = 4 << 20
MAX_RESIDENT = 256 << 20

# How long the test waits for what must happen eventually. A flush may pause for 30 s between tries.
PATIENCE = 40.0
# A debug build on a busy machine is slow to compile a policy.
COMPILE_PATIENCE = 240.0
