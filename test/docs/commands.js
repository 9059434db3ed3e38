// Splits a shell block into commands, each a list of arguments.
import { execa } from 'execa'
import { split } from 'shlex'
import { globSync } from 'tinyglobby'
import { cliPath, runNode } from '../helpers/index.js'
import { vitestPath } from '../helpers/project.js'

const INSTALLED = { memvet: cliPath, vitest: vitestPath }
/** These commands would access the network, modify the machine, or need a shell. */
const FORBIDDEN_COMMANDS = ['npm', 'npx', 'sudo', 'apt-get', 'sh', 'bash', 'cd', 'export']
const QUOTED = /'[^']*'|"[^"]*"/g

export function parseCommands(code) {
  const lines = code.replaceAll('\\\n', ' ').split('\n')
  return lines.map(stripComment).filter(Boolean)
}

/** Returns `line` with quoted text masked, preserving its length. */
function maskQuotedText(line) {
  return line.replace(QUOTED, (text) => '_'.repeat(text.length))
}

function stripComment(line) {
  const start = maskQuotedText(line).search(/(^|\s)#/)
  return (start < 0 ? line : line.slice(0, start)).trim()
}

function parseArguments(line, cwd) {
  const bare = maskQuotedText(line)
  if (/[|&;<>$`]/.test(bare)) throw new Error(`This needs a shell, so simplify it or mark it as not run: ${line}`)
  const globs = bare.split(/\s+/).filter((word) => word.includes('*'))
  return split(line).flatMap((word) => (globs.includes(word) ? globSync(word, { cwd }).sort() : word))
}

/** Resolves to its `exitCode`, and to `all` that it printed. */
export function runCommand(line, cwd) {
  const words = parseArguments(line, cwd)
  const env = {}
  while (/^[A-Z_]+=/.test(words[0])) {
    const [, name, value] = /^(\w+)=(.*)/.exec(words.shift())
    env[name] = value
  }
  const [program, ...args] = words
  if (program === 'npx' && INSTALLED[args[0]]) return runNode(cwd, [INSTALLED[args[0]], ...args.slice(1)], { env })
  if (FORBIDDEN_COMMANDS.includes(program))
    throw new Error(`A test does not run ${program}, so mark this as not run: ${line}`)
  return execa(program, args, { cwd, env, reject: false, all: true, stdin: 'ignore' })
}
