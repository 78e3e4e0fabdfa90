# Wardrop traffic equilibrium: drivers use only the quickest routes to a common destination.
# The data are the network of Braess's paradox, where closing the bridge speeds everyone up.

set NODES;
param destination symbolic in NODES;
set ORIGINS = NODES diff {destination};
set ROADS within {ORIGINS, NODES};

param trips {ORIGINS} >= 0 default 0;
param free_time {ROADS} >= 0;   # minutes on the empty road
param delay {ROADS} >= 0;       # minutes added by each unit of flow

var flow {ROADS};
var minutes {ORIGINS};          # to the destination

# A road carries traffic only if no other way is quicker.
subject to route {(i, j) in ROADS}:
    flow[i, j] >= 0 complements
    free_time[i, j] + delay[i, j] * flow[i, j] + (if j in ORIGINS then minutes[j]) >= minutes[i];

subject to balance {k in ORIGINS}:
    minutes[k] >= 0 complements
    sum {(k, j) in ROADS} flow[k, j] - sum {(i, k) in ROADS} flow[i, k] >= trips[k];

data;

set NODES := home north south work;
param destination := work;
param trips := home 6;
param: ROADS: free_time delay :=
    home  north    0  10
    home  south   50   1
    north south   10   1
    north work    50   1
    south work     0  10;
