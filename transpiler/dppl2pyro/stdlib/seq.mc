-- Sequences. The basic operations, from `create` to `zipWith`, are built in.

include "option.mc"

let last = lam items. get items (subi (length items) 1)
let init = lam items. (splitAt items (subi (length items) 1)).0
let toRope = lam items. concat items []
let toList = toRope
let join = lam pieces. foldl concat [] pieces
let joinMap = lam f. lam items. join (map f items)
let mapReverse = lam f. lam items. reverse (map f items)
let unzip = lam pairs. (map (lam pair. pair.0) pairs, map (lam pair. pair.1) pairs)

-- From `start` towards `stop`, which is left out.
let range : Int -> Int -> Int -> [Int] = lam start. lam stop. lam stride.
  let count = ceilfi (divf (int2float (subi stop start)) (int2float stride)) in
  create (if gti count 0 then count else 0) (lam k. addi start (muli k stride))

let foldl1 = lam f. lam items. foldl f (head items) (tail items)
let foldr1 = lam f. lam items. foldr f (last items) (init items)

let foldl2 = lam f. lam start. lam lefts. lam rights.
  foldl (lam total. lam pair. f total pair.0 pair.1) start (zip lefts rights)

let foldli = lam f. lam start. lam items.
  foldl2 f start (create (length items) (lam k. k)) items

let iter2 = lam f. lam lefts. lam rights. iter (lam pair. f pair.0 pair.1) (zip lefts rights)

let zipWithIndex = lam f. lam lefts. lam rights.
  mapi (lam k. lam pair. f k pair.0 pair.1) (zip lefts rights)

let mapAccumL = lam f. lam start. lam items.
  foldl
    (lam state. lam item. match f state.0 item with (carried, made) in (carried, snoc state.1 made))
    (start, []) items

let mapAccumR = lam f. lam start. lam items.
  match mapAccumL f start (reverse items) with (carried, made) in (carried, reverse made)

let unfoldr = lam f. lam seed.
  recursive let grow = lam made. lam seed.
    match f seed with Some (item, next) then grow (snoc made item) next else made
  in
  grow [] seed

-- Searching

-- The place of the first item for which the test holds.
let index = lam holds. lam items.
  recursive let from = lam k.
    if geqi k (length items) then None ()
    else if holds (get items k) then Some k
    else from (addi k 1)
  in
  from 0

let findi = index

let lastIndex = lam holds. lam items.
  optionMap (subi (subi (length items) 1)) (index holds (reverse items))

let find = lam holds. lam items. optionMap (get items) (index holds items)
let findLast = lam holds. lam items. find holds (reverse items)
let any = lam holds. lam items. optionIsSome (index holds items)
let forAll = lam holds. lam items. not (any (lam item. not (holds item)) items)
let seqMem = lam same. lam items. lam wanted. any (same wanted) items
let filter = lam holds. lam items. joinMap (lam item. if holds item then [item] else []) items
let filterOption = lam options. joinMap (optionMapOr [] (lam value. [value])) options
let mapOption = lam f. lam items. filterOption (map f items)

let findMap = lam f. lam items.
  foldl (lam found. lam item. optionOrElse (lam. f item) found) (None ()) items

let indices = lam holds. lam items.
  join (mapi (lam k. lam item. if holds item then [k] else []) items)

let partition = lam holds. lam items.
  foldl
    (lam sides. lam item.
      if holds item then (snoc sides.0 item, sides.1) else (sides.0, snoc sides.1 item))
    ([], []) items

let distinct = lam same. lam items.
  foldl (lam kept. lam item. if seqMem same kept item then kept else snoc kept item) [] items

-- Comparing and ordering

let isPrefix = lam same. lam start. lam items.
  if gti (length start) (length items) then false else allb (zipWith same start items)

let isSuffix = lam same. lam ending. lam items. isPrefix same (reverse ending) (reverse items)

let eqSeq = lam same. lam lefts. lam rights.
  if eqi (length lefts) (length rights) then isPrefix same lefts rights else false

-- The shorter sequence comes first; then the first difference decides.
let seqCmp = lam order. lam lefts. lam rights.
  let longer = subi (length lefts) (length rights) in
  if neqi longer 0 then longer else optionGetOr 0 (find (neqi 0) (zipWith order lefts rights))

let merge = lam order. lam lefts. lam rights.
  recursive let weave = lam made. lam lefts. lam rights.
    if or (null lefts) (null rights) then join [made, lefts, rights]
    else if leqi (order (head lefts) (head rights)) 0 then
      weave (snoc made (head lefts)) (tail lefts) rights
    else weave (snoc made (head rights)) lefts (tail rights)
  in
  weave [] lefts rights

recursive let sort = lam order. lam items.
  if lti (length items) 2 then items
  else
    match splitAt items (divi (length items) 2) with (lefts, rights) in
    merge order (sort order lefts) (sort order rights)
end

let mergeSort = sort
let quickSort = sort

let min = lam order. lam items.
  if null items then None ()
  else Some (foldl1 (lam best. lam item. if lti (order item best) 0 then item else best) items)

let max = lam order. lam items. min (lam left. lam right. order right left) items
let minOrElse = lam absent. lam order. lam items. optionGetOrElse absent (min order items)
let maxOrElse = lam absent. lam order. lam items. optionGetOrElse absent (max order items)

let seqJoin = lam between. lam pieces.
  join (mapi (lam k. lam piece. if eqi k 0 then piece else concat between piece) pieces)

let randIndex = lam items. if null items then None () else Some (randIntU 0 (length items))
let randElem = lam items. optionMap (get items) (randIndex items)
