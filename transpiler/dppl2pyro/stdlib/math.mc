-- Numbers. The elementary functions, `pi`, `inf`, `absf`, `minf` and `maxf` are built in.

include "bool.mc"

let nan = subf inf inf
let isNaN = lam x. neqf x x
let cmpf = lam x. lam y. if ltf x y then -1 else if gtf x y then 1 else 0
let eqfApprox = lam within. lam x. lam y. or (eqf x y) (leqf (absf (subf x y)) within)
let cmpfApprox = lam within. lam x. lam y. if eqfApprox within x y then 0 else cmpf x y

let atan2 = lam y. lam x.
  let side = if ltf y 0. then -1. else 1. in
  if gtf (absf y) (absf x) then subf (mulf side (divf pi 2.)) (atan (divf x y))
  else if eqf x 0. then 0.
  else addf (atan (divf y x)) (if ltf x 0. then mulf side pi else 0.)

let succ = lam n. addi n 1
let pred = lam n. subi n 1
let mini = lam m. lam n. if leqi m n then m else n
let maxi = lam m. lam n. if geqi m n then m else n
let absi = lam n. if lti n 0 then negi n else n
let isEven = lam n. eqi 0 (modi n 2)

let fact : Int -> Int = lam n. foldl muli 1 (create (maxi n 0) succ)
let logFactorial : Int -> Float = lam n. logGamma (int2float (succ n))

let binomial : Int -> Int -> Int = lam n. lam k.
  if or (lti k 0) (gti k n) then 0
  else foldl (lam ways. lam j. divi (muli ways (subi (succ n) j)) j) 1 (create k succ)

let logCombination : Int -> Int -> Float = lam n. lam k.
  subf (logFactorial n) (addf (logFactorial k) (logFactorial (subi n k)))

-- Some models call the externals behind Miking's own functions by name.
let externalExp = lam x. exp x
let externalLog = lam x. log x
let externalSin = lam x. sin x
let externalCos = lam x. cos x
let externalPow = lam x. lam y. pow x y
