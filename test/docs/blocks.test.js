// A bug in these functions would let an incorrect page pass.
import { expect, test } from 'vitest'
import { findUnprintedLines, parseBlocks } from './blocks.js'
import { parseCommands, runCommand } from './commands.js'
import { toTestFile } from './scripts.js'

const formatCodeBlock = (language, code) => `\`\`\`${language}\n${code}\n\`\`\`\n\n`

test('a marker applies to the next block only', () => {
  const blocks = parseBlocks(`<!-- not run: why -->\n\n${formatCodeBlock('sh', 'a')}${formatCodeBlock('sh', 'a')}`)
  expect(blocks.map(({ line, whyNotRun }) => [line, whyNotRun])).toEqual([
    [3, 'why'],
    [7, undefined],
  ])
})

test('a marker requires a reason', () => {
  expect(parseBlocks(`<!-- not run: -->\n\n${formatCodeBlock('sh', 'a')}`)[0].whyNotRun).toBeUndefined()
})

test('a block inside a list is found', () => {
  expect(parseBlocks('1. Run this:\n\n   ```sh\n   a\n   ```\n')).toMatchObject([{ code: 'a', line: 3 }])
})

test('output belongs to the preceding block, and is a separate block if that one is not run', () => {
  const pair = formatCodeBlock('sh', 'a') + formatCodeBlock('', 'b')
  expect(parseBlocks(pair)).toMatchObject([{ code: 'a', output: 'b' }])
  expect(parseBlocks(`<!-- not run: why -->\n\n${pair}`)).toMatchObject([
    { code: 'a' },
    { code: 'b', whyNotRun: undefined },
  ])
})

test('shown lines must be printed in order', () => {
  expect(findUnprintedLines('a 0x1\nc', 'a 0x2f\nb\n c')).toEqual([])
  expect(findUnprintedLines('c\na', 'a\nc')).toEqual(['a'])
})

test('a value comment becomes an assertion, and a prose comment does not', () => {
  const file = toTestFile({ given: [], code: 'f() // [1]\ng() // a remark', line: 1 })
  expect(file).toContain('expect(f()).toEqual([1]);\ng();')
})

test('strips comments from commands, and rejects a command that needs a shell', () => {
  expect(parseCommands("# note\na '#' \\\n b # note")).toEqual(["a '#'   b"])
  expect(() => runCommand('true | true', '.')).toThrow('needs a shell')
})
