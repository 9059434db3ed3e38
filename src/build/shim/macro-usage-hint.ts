import { MemvetError } from '../../errors.ts'
import { type DeclaredTypes, resolveTypedefs } from '../../header/declarations.ts'
import { type ExpansionForm, findMissingLabels } from '../../header/expansion.ts'
import type { FunctionMacro } from '../../header/macros.ts'
import type { BuiltLibrary } from '../library.ts'
import { canCompile } from './macro-call.ts'

/** Creates the error for a macro that cannot be called on its own. An example is included only if it compiles. */

/** C text for the macro's arguments, and the parameters that a wrapper function needs for them. */
export interface MacroUsage {
  args: string[]
  parameters: string[]
}

interface UnrunnableExpansion {
  form: Exclude<ExpansionForm, 'runnable'>
  tokens: string[]
}

type ExampleTemplate = (invocation: string, parameters: string) => string

const MAX_CANDIDATE_STRUCT_COUNT = 4
const FORM_DESCRIPTIONS: Record<UnrunnableExpansion['form'], string> = {
  head: 'the head of a loop or a branch, which needs a body',
  returning: 'code that returns a value from the function around it',
  jumping: 'code that jumps to a place in the function around it',
  initialiser: 'an initialiser',
  list: 'a list of values',
  declaration: 'a declaration, or a part of one',
  fragment: 'a part of a statement',
}

export function createUnrunnableMacroError(
  library: BuiltLibrary,
  macro: FunctionMacro,
  { form, tokens }: UnrunnableExpansion,
  usages: MacroUsage[],
): MemvetError {
  const problem = `${macro.name}() is no expression or statement: it expands to ${FORM_DESCRIPTIONS[form]}.`
  const example = findExample(
    library,
    macro,
    getExampleTemplates({ form, tokens }, macro.name, library.header.types),
    usages,
  )
  const hint = example
    ? `Use it in the "code" option, as in: ${example}`
    : `Use it in the "code" option, as C code would. It is defined at ${macro.file}:${macro.line}.`
  return new MemvetError('UNSUPPORTED', `${problem} ${hint}`)
}

function findExample(
  library: BuiltLibrary,
  macro: FunctionMacro,
  templates: ExampleTemplate[],
  usages: MacroUsage[],
): string | undefined {
  const examples = new Set<string>()
  for (const { args, parameters } of [...usages, ...synthesiseUsages(macro)]) {
    const invocation = `${macro.name}(${args.join(', ')})`
    for (const template of templates) examples.add(template(invocation, parameters.join(', ') || 'void'))
  }
  return [...examples].find((example) => canCompile(library, example))
}

/** Generates arguments that JS cannot supply, such as a type or a new identifier. */
function synthesiseUsages({ parameters }: FunctionMacro): MacroUsage[] {
  const named = parameters.filter((parameter) => !parameter.endsWith('...'))
  const guessArgument = (parameter: string): string => {
    if (/^_*[a-z]?t\d?_*$|type/i.test(parameter)) return 'int'
    return /^_*(n|v|val|value|count|size|len)_*$/i.test(parameter) ? '1' : `my_${parameter}`
  }
  const generators = [
    guessArgument,
    (parameter: string): string => `my_${parameter}`,
    (): string => 'int',
    (): string => '1',
  ]
  return generators.map((generateArgument) => ({ args: named.map(generateArgument), parameters: [] }))
}

function getExampleTemplates(
  { form, tokens }: UnrunnableExpansion,
  name: string,
  types: DeclaredTypes,
): ExampleTemplate[] {
  const wrapInFunction =
    (result: string, body: (invocation: string) => string): ExampleTemplate =>
    (invocation, parameters) =>
      `static ${result} use_${name}(${parameters}) { ${body(invocation)} }`
  const createInitialiserTemplates = (formatInitialiser: (invocation: string) => string): ExampleTemplate[] => [
    ...findCandidateStructs(name, types).map((type) =>
      wrapInFunction(type, (invocation) => `${type} filled = ${formatInitialiser(invocation)}; return filled;`),
    ),
    ...['long', 'const char *'].map((type) =>
      wrapInFunction(type, (invocation) => `${type} items[] = ${formatInitialiser(invocation)}; return items[0];`),
    ),
  ]
  switch (form) {
    case 'head':
      return [wrapInFunction('int', (invocation) => `int rounds = 0; ${invocation} { rounds++; } return rounds;`)]
    case 'returning':
      return ['long', 'const void *'].map((result) =>
        wrapInFunction(result, (invocation) => `${invocation}; return 0;`),
      )
    case 'jumping': {
      const labels = findMissingLabels(tokens).map((label) => `${label}: `)
      return [
        wrapInFunction('int', (invocation) => `do { ${invocation}; return 0; } while (0); ${labels.join('')}return 1;`),
      ]
    }
    case 'initialiser':
      return createInitialiserTemplates((invocation) => invocation)
    case 'list':
      return [
        ...createInitialiserTemplates((invocation) => `{ ${invocation} }`),
        (invocation) => `enum { ${invocation} };`,
      ]
    case 'declaration':
      return [
        (invocation) => `${invocation} my_object;`,
        (invocation) => `${invocation};`,
        (invocation) => `${invocation} { }`,
        (invocation) => `${invocation} int my_function(const char *text, ...);`,
        (invocation) => `struct my_struct { ${invocation}; };`,
      ]
    case 'fragment':
      return [
        wrapInFunction('int', (invocation) => `switch (0) { ${invocation}; } return 0;`),
        wrapInFunction('void', (invocation) => `${invocation}; }`),
        wrapInFunction('void', (invocation) => `${invocation}; } while (0);`),
        wrapInFunction('void', (invocation) => `if (0) { } ${invocation} { }`),
      ]
  }
}

/** Returns the structs whose names contain a part of the macro's name, most similar first. */
function findCandidateStructs(macro: string, types: DeclaredTypes): string[] {
  const nameParts = macro.toLowerCase().split('_')
  const scoreSimilarity = (type: string): number =>
    nameParts.filter((namePart) => namePart.length > 1 && type.toLowerCase().includes(namePart)).join('').length
  const aliases = Object.entries(types.typedefs).filter(([, type]) => resolveTypedefs(types, type).kind === 'record')
  const tags = Object.keys(types.records).filter((id) => !id.includes('#'))
  const similarTypes = [...aliases.map(([alias]) => alias), ...tags].filter((type) => scoreSimilarity(type) > 0)
  return similarTypes
    .sort((a, b) => scoreSimilarity(b) - scoreSimilarity(a) || a.length - b.length)
    .slice(0, MAX_CANDIDATE_STRUCT_COUNT)
}
