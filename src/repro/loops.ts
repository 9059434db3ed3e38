const MIN_LOOP_ITERATIONS = 4
/** Matches a string or character literal, which is skipped, or an integer that is a whole argument. */
const LITERAL = /"(?:\\.|[^"\\])*"|'.'|(?<=[( ])\d{1,9}(?=[,)])/g

/** Folds consecutive calls that are identical, or differ only in an incrementing integer, into one loop. */
export function foldLoops(statements: string[]): string[] {
  const folded: string[] = []
  for (let start = 0; start < statements.length;) {
    const loop = findLoopAt(statements, start)
    folded.push(loop?.text ?? (statements[start] as string))
    start += loop?.length ?? 1
  }
  return folded
}

function findLoopAt(statements: string[], start: number): { text: string; length: number } | undefined {
  const first = statements[start] as string
  // Only a plain call can be folded: not a declaration, and not a statement that already uses `i`.
  if (!/^\w+\(.*\);$/.test(first) || /\bi\b/.test(first)) return undefined
  const numbers = [...first.matchAll(LITERAL)].filter(([text]) => /^\d/.test(text))
  const substituteCounter = ({ 0: text, index }: RegExpExecArray, value: string | number): string =>
    `${first.slice(0, index)}${value}${first.slice(index + text.length)}`
  const counter = numbers.find((number) => substituteCounter(number, Number(number[0]) + 1) === statements[start + 1])
  const from = Number(counter?.[0] ?? 0)
  let length = 1
  while (statements[start + length] === (counter ? substituteCounter(counter, from + length) : first)) length++
  if (length < MIN_LOOP_ITERATIONS) return undefined
  return {
    text: `for (int i = ${from}; i < ${from + length}; i++) ${counter ? substituteCounter(counter, 'i') : first}`,
    length,
  }
}
