// Runs clang-format, with these arguments, on all the C that memvet ships.
import { globSync } from 'node:fs'
import { join } from 'node:path'
import { execaSync } from 'execa'

const cwd = join(import.meta.dirname, '..')
const files = globSync('{worker,include}/**/*.[ch]', { cwd })
const options = { cwd, stdio: 'inherit', reject: false }
process.exitCode = execaSync('clang-format-19', [...process.argv.slice(2), ...files], options).failed ? 1 : 0
