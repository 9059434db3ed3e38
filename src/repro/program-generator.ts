import { isLeak } from '../findings/finding.ts'
import { formatStringLiteral, indentLines } from './c-text.ts'
import { CallWriter } from './call-writer.ts'
import { CallbackWriter } from './callback-writer.ts'
import type { FunctionBody, ProgramVariable } from './code-buffer.ts'
import { type EventOf, isEventOfKind, type ReplayStep } from './events.ts'
import { canInjectFailure } from './failing-allocator.ts'
import { foldLoops } from './loops.ts'
import { MemoryAccessWriter } from './memory-access-writer.ts'
import { ProgramBuilder, type ReproducerInput } from './program-builder.ts'
import { Redaction } from './redaction.ts'
import { UninitialisedReads } from './uninitialised-reads.ts'

/** The steps and options with which a recording is generated as a program. */
export interface ReplayPlan {
  steps: ReplayStep[]
  /** Every argument is on the heap and every pointer is retained, as under memvet. The program is less readable. */
  isExact: boolean
  /** Before each call, print `PROGRESS_PREFIX`, the step's index, and the countdown to the failing allocation. */
  printsProgress?: boolean
  /** The environment values that the program withholds. Absent if it withholds none. */
  redaction?: Redaction
}

export const PROGRESS_PREFIX = 'reproducer step'
/** The exit code of `main` if the library was expected to exit the process, and did not. */
export const NOT_REACHED_EXIT_CODE = 125
const GROWTH_ITERATIONS = 64
const RETAINED_COMMENT = '/* The caller still holds these at the end, so what they point to is not lost. */'

/** Turns steps into a program's variables and functions. */
export class ProgramGenerator {
  readonly builder: ProgramBuilder
  readonly #plan: ReplayPlan
  readonly #calls: CallWriter
  readonly #accesses: MemoryAccessWriter
  readonly #callbacks: CallbackWriter
  readonly #functions = new Map<string, FunctionBody>()
  /** The pointers from calls that were in progress when the finding occurred. */
  readonly #undelivered: ProgramVariable[] = []

  constructor(input: ReproducerInput, plan: ReplayPlan) {
    const { steps, isExact } = plan
    const builder = new ProgramBuilder(input)
    const uninitialisedReads = new UninitialisedReads(builder, steps)
    this.builder = builder
    this.#plan = plan
    this.#calls = new CallWriter(builder, uninitialisedReads, isExact)
    this.#accesses = new MemoryAccessWriter(builder, uninitialisedReads)
    this.#callbacks = new CallbackWriter(builder, uninitialisedReads)
    builder.injectedFailure = steps.flatMap((step) =>
      isEventOfKind(step, 'fail') && canInjectFailure(step.event) ? step.event : [],
    )[0]

    const setUpStepCount = Math.max(
      steps.findIndex(({ scope }) => !scope?.isSetUp),
      0,
    )
    this.#writeFunction('set_up', 0, setUpStepCount)
    this.#writeFunction('replay', setUpStepCount, steps.length)
    for (const address of input.rootAddresses)
      builder.addresses.retainVariable(address, (variable) => isExact || builder.owningVariables.has(variable))
    for (const variable of this.#undelivered) variable.isRetained = true
  }

  /** The variables, the callbacks, the functions that make the calls, and `main`. */
  printProgram(): string[] {
    const { code, names, types } = this.builder
    const globals = code.resolveVariables(names)
    const callbacks = this.#callbacks.printFunctions()
    const functions = [...this.#functions]
      .map(([name, body]) => ({ name, statements: foldLoops(code.printBody(body, names.createChildScope())) }))
      .filter(({ statements }) => statements.length > 0)
    const formatDeclaration = ({ type, name }: ProgramVariable): string => `${types.formatDeclaration(type, name)};`
    const retained = globals
      .filter(({ isRetained }) => isRetained)
      .map((variable) => `static __attribute__((used)) ${formatDeclaration(variable)}`)
    const unretained = globals.filter(({ isRetained }) => !isRetained)
    return [
      retained.length > 0 ? [RETAINED_COMMENT, ...retained].join('\n') : '',
      unretained.map((variable) => `static ${formatDeclaration(variable)}`).join('\n'),
      ...callbacks,
      ...functions.map(
        ({ name, statements }) => `static void ${name}(void) {\n${indentLines(statements.join('\n'))}\n}`,
      ),
      `int main(void) {\n${indentLines(this.#generateMain(functions, unretained).join('\n'))}\n}`,
    ]
  }

  #generateMain(functions: { name: string }[], unretained: ProgramVariable[]): string[] {
    const { requirements } = this.builder
    const { finding } = this.builder.input
    const statements = functions.map(({ name }) => `${name}();`)
    if (finding?.growth)
      statements.push(`for (int round = 0; round < ${GROWTH_ITERATIONS}; round++) ${statements.pop()}`)
    if (this.builder.injectedFailure) statements.push('fail_allocation(0, 0);')
    if (unretained.length > 0) statements.push('/* A block that only these point to has been lost. */')
    for (const { name, type } of unretained) statements.push(`${name} = ${type.kind === 'pointer' ? 'NULL' : '0'};`)
    if (finding?.kind === 'leak') {
      requirements.add('wipe-stack')
      statements.push(`${this.builder.getUniqueName('wipe_stack')}();`)
    }
    const returnStatement =
      finding?.kind === 'exit' ? `return ${NOT_REACHED_EXIT_CODE}; /* The library exits before this. */` : 'return 0;'
    return [...this.#generateEnvironmentSetup(), ...statements, returnStatement]
  }

  #generateEnvironmentSetup(): string[] {
    const formatLiteral = (text: string): string => formatStringLiteral(Buffer.from(text))
    const variables = (this.#plan.redaction ?? new Redaction()).getVariables(this.builder.input.settings)
    if (variables.length > 0) this.builder.requirements.add('stdlib.h')
    return variables.map(([name, value]) =>
      value === undefined
        ? `unsetenv(${formatLiteral(name)});`
        : `setenv(${formatLiteral(name)}, ${formatLiteral(value)}, 1);`,
    )
  }

  #writeFunction(name: string, start: number, end: number): void {
    const { builder } = this
    const { steps, printsProgress } = this.#plan
    this.#functions.set(builder.getUniqueName(name), builder.code.beginBody())
    for (let index = start; index < end; index++) {
      builder.currentStep = steps[index] as ReplayStep
      if (printsProgress && isEventOfKind(builder.currentStep, 'call')) {
        builder.requirements.add('stdio.h')
        builder.code.addStatement(`fprintf(stderr, "\\n${PROGRESS_PREFIX} ${index} %ld\\n", allocations_left);`)
      }
      this.#writeStep(builder.currentStep)
    }
  }

  readonly #writeSteps = (steps: ReplayStep[]): void => {
    for (const step of steps) this.#writeStep(step)
  }

  #writeStep(step: ReplayStep): void {
    const { builder } = this
    const { event } = step
    if (isEventOfKind(step, 'call')) this.#writeCall(step)
    else if (isEventOfKind(step, 'callback')) this.#callbacks.writeInvocation(step, this.#writeSteps)
    else if (isEventOfKind(step, 'allocate')) this.#accesses.writeAllocation(step)
    else if (isEventOfKind(step, 'read')) this.#accesses.writeRead(step)
    else if (event.kind === 'write') this.#accesses.writeStore(event)
    else if (event.kind === 'free') this.#accesses.writeFree(event)
    else if (event.kind === 'bad-text') this.#accesses.writeInvalidStringRead(event)
    else if (event.kind === 'unset') this.#accesses.writeUninitialisedRead(event)
    else if (event.kind === 'stub') this.#callbacks.registerStub(event)
    else if (event.kind === 'pointer') builder.addresses.addDerivedAddress(event.address, event.from)
    else if (event.kind === 'gap') builder.addIncompleteReason(event.reason)
    else if (event.kind === 'fail') this.#writeFailure(event)
  }

  #writeFailure(failure: EventOf<'fail'>): void {
    const { ordinal, persistent = false, among = [] } = failure
    if (canInjectFailure(failure)) this.builder.code.addStatement(`fail_allocation(${ordinal}, ${Number(persistent)});`)
    else
      this.builder.addIncompleteReason(
        `Call ${ordinal} of ${among.map((name) => `${name}()`).join(' or ')} was made to fail.`,
      )
  }

  #writeCall(step: ReplayStep<'call'>): void {
    const returnedPointers = this.#calls.writeCall(step, this.#writeSteps)
    const { lastEvent, finding } = this.builder.input
    // The last event is the finding's own. JS never received this call's pointers, and so could not free them.
    const isLast = step.returnEvent === lastEvent?.previous?.event
    const isInterrupted = finding !== undefined && !isLeak(finding)
    if (isInterrupted && (isLast || !step.returnEvent)) this.#undelivered.push(...returnedPointers)
  }
}
