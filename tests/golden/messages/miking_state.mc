mexpr
let calls = ref 0 in
diff (lam x. modref calls 1; x) 1. 1.
