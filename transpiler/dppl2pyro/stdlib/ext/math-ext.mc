-- In Miking this holds a part of `math.mc`.

include "math.mc"
