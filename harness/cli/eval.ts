import { inspect } from 'node:util'
import type { Command } from 'commander'
import { isMemoryChecker } from '../../src/entries/basics.ts'
import { runSteps, type Steps } from '../../src/entries/checks.ts'
import { createColours } from '../../src/entries/reports.ts'
import { setDebuggableAction } from './gdb.ts'
import { addLibraryFlags, type LibraryFlags, toLoadOptions } from './library-flags.ts'
import { addCommand, addOutputFlags, emitReport, type OutputFlags, redirectConsoleOutput } from './output.ts'
import { addReproFlag, prepareReproducerWriter, type ReproFlags } from './repro.ts'
import { checkBody, compileScript, runWithLibrary } from './script.ts'

export function addEvalCommand(program: Command): void {
  const command = addCommand(
    program,
    'eval',
    'call a library once, and print the value and the findings',
    "stack.h stack.c -e 'stack_pop(stack_new())'",
    "'<zlib.h>' -l z -e 'zlibVersion()'",
  )
  command.requiredOption('-e, --eval <js>', 'JavaScript, with the C names and $ in scope')
  addOutputFlags(addLibraryFlags(addReproFlag(command)))
  setDebuggableAction(command, runEval)
}

async function runEval(
  inputs: string[],
  flags: LibraryFlags & OutputFlags & ReproFlags & { eval: string },
): Promise<void> {
  const script = compileScript(flags.eval)
  const stream = redirectConsoleOutput(flags)
  const reproducers = await prepareReproducerWriter(flags)
  const report = await runWithLibrary(toLoadOptions(inputs, flags), async ({ library, session }) => {
    // Printed inside the scope, while its pointers are still good.
    function* runAndPrint(): Steps<void> {
      const value = yield () => script(library)
      if (value !== undefined) stream.write(`${inspect(value, { colors: createColours(stream).isColorSupported })}\n`)
    }
    if (isMemoryChecker(session.settings.checker)) return checkBody(() => runSteps(runAndPrint()))
    await runSteps(runAndPrint())
    return { findings: [], calls: 0, complete: false }
  })
  await emitReport(report, flags)
  await reproducers?.writeAllReproducers(report)
}
