-- Small helpers on functions. `printLn` is built in.

include "seq.mc"

let identity = lam value. value
let const = lam kept. lam dropped. kept
let apply = lam f. lam value. f value
let compose = lam outer. lam inner. lam value. outer (inner value)
let flip = lam f. lam second. lam first. f first second
let curry = lam f. lam first. lam second. f (first, second)
let uncurry = lam f. lam pair. match pair with (first, second) in f first second
recursive let fix = lam step. lam value. step (fix step) value end

-- Run `action` for 0 to `count - 1`, in that order.
let repeati : (Int -> ()) -> Int -> () = lam action. lam count.
  iter action (create (if gti count 0 then count else 0) (lam k. k))

let repeat : (() -> ()) -> Int -> () = lam action. lam count. repeati (lam. action ()) count
let printSeq = lam pieces. print (join pieces)
let printSeqLn = lam pieces. printLn (join pieces)
let dprintLn = lam value. dprint value; printLn ""
