-- Truth values. `not`, `and` and `or` are built in.

let xor : Bool -> Bool -> Bool = lam p. lam q. and (or p q) (not (and p q))
let eqBool : Bool -> Bool -> Bool = lam p. lam q. not (xor p q)
let xnor = eqBool
let cmpBool : Bool -> Bool -> Int = lam p. lam q. subi (if p then 1 else 0) (if q then 1 else 0)
let allb : [Bool] -> Bool = lam flags. foldl and true flags
let someb : [Bool] -> Bool = lam flags. foldl or false flags
let bool2string : Bool -> String = lam p. if p then "true" else "false"

let string2bool : String -> Bool = lam word.
  match word with "true" | "false" then eqi (length word) 4
  else error (concat "not a truth value: " word)
