-- What every program may use without an `include`. It has to be valid in both dialects.

type Option a
con Some : all a. a -> Option a
con None : all a. () -> Option a

let sum = lam xs. foldl (lam total. lam x. total + x) 0 xs

let mean = lam xs.
  if null xs then error "`mean` of an empty sequence"
  else divf (foldl addf 0. xs) (int2float (length xs))

let sd = lam xs.
  if lti (length xs) 2 then error "`sd` needs at least two numbers"
  else
    let centre = mean xs in
    let squares =
      foldl (lam total. lam x. let gap = subf x centre in addf total (mulf gap gap)) 0. xs in
    sqrt (divf squares (int2float (subi (length xs) 1)))

let dot = lam xs. lam ys.
  if neqi (length xs) (length ys) then
    error (concat (concat "a product needs equal lengths, but got " (int2string (length xs)))
                  (concat " and " (int2string (length ys))))
  else foldl (lam total. lam (x, y). addf total (mulf x y)) 0. (zip xs ys)

let zip3 = lam xs. lam ys. lam zs. map (lam ((x, y), z). (x, y, z)) (zip (zip xs ys) zs)

let transpose = lam rows.
  let width = if null rows then 0 else length (head rows) in
  iter (lam row. if neqi (length row) width then error "the rows differ in length" else ()) rows;
  create width (lam column. map (lam row. get row column) rows)

let matVec = lam rows. lam vector. map (lam row. dot row vector) rows

let matMul = lam left. lam right.
  let columns = transpose right in
  map (lam row. map (lam column. dot row column) columns) left
