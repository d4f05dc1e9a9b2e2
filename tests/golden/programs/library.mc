-- Only what a program uses of the library reaches its module.

include "string.mc"
include "option.mc"

mexpr
let words = ref [] in
iter (lam n. modref words (snoc (deref words) (int2string n))) [1, 2];
utest deref words with ["1", "2"] in
(strJoin "+" (deref words), optionGetOr 0. (Some (divf 1. 0.)))
