import { createDirectiveError, type Directive } from '../../header/directives.ts'
import { requireLazily } from '../../package.ts'
import { type CType, type FunctionType, isCompatible } from '../../values/c-type.ts'
import type { ExportedSymbol } from './binding-model.ts'

/** Applies `// $` directives to the exported symbols. */

export interface ClassBinding {
  /** The class's name in the header's directives and parameter names. */
  key: string
  name: string
  /** The pointee type of the class's instances. */
  target: CType | undefined
  init?: ExportedSymbol
  cleanup?: ExportedSymbol
  methods: ExportedSymbol[]
  properties: { name: string; getter?: ExportedSymbol; setter?: ExportedSymbol }[]
}

const DIRECTIVE_SYNTAX: Record<string, [minCount: number, maxCount: number, usage: string]> = {
  class: [1, 2, 'class <name> [JsName]'],
  init: [1, 2, 'init <class> [function]'],
  func_alias: [1, 2, 'func_alias [function] <alias>'],
  private: [0, Number.POSITIVE_INFINITY, 'private [function…]'],
  len: [1, 2, 'len [function] <argument name or position>'],
  cleanup: [1, 2, 'cleanup [function] <free function>", or "// $ cleanup <class> [function]'],
  property: [1, Number.POSITIVE_INFINITY, 'property <name…>'],
  wrapper: [1, Number.POSITIVE_INFINITY, 'wrapper <name> [pattern…]'],
}
/** pythy needs these to convert strings, which memvet does anyway. */
const BUILT_IN_WRAPPERS = ['encode_string_args', 'decode_string_rtn']

export function applyDirectives(directives: Directive[], exports: Map<string, ExportedSymbol>): ClassBinding[] {
  const functions = [...new Set(exports.values())].filter(({ isFunction }) => isFunction)
  const classes = new Map<string, ClassBinding>()
  const filterDirectives = (name: string): Directive[] => directives.filter((directive) => directive.name === name)
  const resolveFunction = (directive: Directive, name: string | undefined = directive.subject): ExportedSymbol => {
    const exported = name === undefined ? undefined : exports.get(name)
    if (exported?.isFunction) return exported
    throw createDirectiveError(
      directive,
      name
        ? `the header declares no function ${name}.`
        : 'name the function, or put this line directly above its declaration.',
    )
  }
  /** Parses the arguments `[function] <value>`. */
  const parseFunctionAndValue = (directive: Directive): [ExportedSymbol, string] => [
    resolveFunction(directive, directive.args.at(-2)),
    directive.args.at(-1) as string,
  ]
  const resolveClass = (directive: Directive, key: string): ClassBinding => {
    const classBinding = classes.get(key) ?? [...classes.values()].find(({ name }) => name === key)
    if (!classBinding)
      throw createDirectiveError(directive, `there is no class ${key}. Declare it with "// $ class ${key}".`)
    return classBinding
  }

  for (const directive of directives) {
    const [minArgumentCount = 0, maxArgumentCount = Number.POSITIVE_INFINITY, usage] =
      DIRECTIVE_SYNTAX[directive.name] ?? []
    if (directive.args.length < minArgumentCount || directive.args.length > maxArgumentCount)
      throw createDirectiveError(directive, `write this as "// $ ${usage}".`)
  }
  for (const { args } of filterDirectives('class')) {
    const [key = '', name = toPascalCase(key)] = args
    classes.set(key, { key, name, target: undefined, methods: [], properties: [] })
  }
  for (const directive of filterDirectives('init')) {
    const init = resolveFunction(directive, directive.args[1])
    if (getFunctionType(init).result.kind !== 'pointer')
      throw createDirectiveError(directive, `${init.symbol.name} must return a pointer to be a constructor.`)
    resolveClass(directive, directive.args[0] as string).init = init
  }
  for (const classBinding of classes.values()) assignMethods(classBinding, functions)
  for (const directive of filterDirectives('func_alias')) {
    const [exported, alias] = parseFunctionAndValue(directive)
    exported.settings.alias = alias
  }
  for (const directive of filterDirectives('private')) {
    for (const name of directive.args.length > 0 ? directive.args : [undefined])
      resolveFunction(directive, name).settings.private = true
  }
  for (const directive of filterDirectives('len')) {
    const [exported, length] = parseFunctionAndValue(directive)
    exported.settings.length = /^\d+$/.test(length) ? Number(length) : length
  }
  for (const directive of filterDirectives('cleanup')) {
    const classBinding = classes.get(directive.args[0] as string)
    if (classBinding) classBinding.cleanup = resolveFunction(directive, directive.args[1])
    else {
      const [exported, free] = parseFunctionAndValue(directive)
      exported.settings.free = free
    }
  }
  for (const directive of filterDirectives('property'))
    for (const name of directive.args) addProperty(directive, name, [...classes.values()])
  for (const directive of filterDirectives('wrapper')) {
    const [wrapper = '', ...patterns] = directive.args
    if (BUILT_IN_WRAPPERS.includes(wrapper)) continue
    const getClassMembers = (key: string): (ExportedSymbol | undefined)[] => [
      resolveClass(directive, key).init,
      ...resolveClass(directive, key).methods,
    ]
    const selected =
      patterns.length > 0 ? selectFunctions(functions, patterns, getClassMembers) : [resolveFunction(directive)]
    for (const exported of selected) exported.wrappers.push(wrapper)
  }
  return [...classes.values()]
}

function getFunctionType(exported: ExportedSymbol): FunctionType {
  return exported.getType() as FunctionType
}

function toPascalCase(name: string): string {
  return name.replace(/(?:^|_+)(.)/g, (_, letter: string) => letter.toUpperCase())
}

/** Only a struct pointer identifies a class: a `void *` or a scalar is ambiguous. */
function getPointeeRecord(type: CType | undefined): CType | undefined {
  return type?.kind === 'pointer' && type.target.kind === 'record' ? type.target : undefined
}

export function isPointerToClass(type: CType | undefined, { target }: ClassBinding): boolean {
  const record = getPointeeRecord(type)
  return record !== undefined && target !== undefined && isCompatible(record, target)
}

function assignMethods(classBinding: ClassBinding, functions: ExportedSymbol[]): void {
  const getFirstParameter = (exported: ExportedSymbol): FunctionType['parameters'][number] | undefined =>
    getFunctionType(exported).parameters[0]
  const hasKeyParameter = (exported: ExportedSymbol): boolean =>
    getFirstParameter(exported)?.name === classBinding.key && getFirstParameter(exported)?.type.kind === 'pointer'
  const isTypeNamedAfterKey = (type: CType | undefined): boolean =>
    [type, getPointeeRecord(type)].some((part) =>
      [...(part?.aliases ?? []), part?.name].some((name) => name?.replace(/^struct |_t$/g, '') === classBinding.key),
    )
  const candidateTypes = [
    classBinding.init && getFunctionType(classBinding.init).result,
    ...functions.filter(hasKeyParameter).map((exported) => getFirstParameter(exported)?.type),
    ...functions.map((exported) => getFirstParameter(exported)?.type).filter(isTypeNamedAfterKey),
  ]
  classBinding.target = candidateTypes.map(getPointeeRecord).find(Boolean)
  classBinding.methods = functions.filter(
    (exported) =>
      exported !== classBinding.init &&
      (hasKeyParameter(exported) || isPointerToClass(getFirstParameter(exported)?.type, classBinding)),
  )
}

function addProperty(directive: Directive, name: string, classes: ClassBinding[]): void {
  const found = classes.flatMap((classBinding) => {
    const findAccessor = (verb: string): ExportedSymbol | undefined =>
      classBinding.methods.find(({ names, settings }) =>
        [...names, settings.alias].some(
          (methodName) => methodName === `${verb}_${name}` || methodName === `${classBinding.key}_${verb}_${name}`,
        ),
      )
    const property = { name, getter: findAccessor('get'), setter: findAccessor('set') }
    return property.getter || property.setter ? classBinding.properties.push(property) : []
  })
  if (found.length === 0) throw createDirectiveError(directive, `no class has a method get_${name} or set_${name}.`)
}

function selectFunctions(
  functions: ExportedSymbol[],
  patterns: string[],
  getClassMembers: (key: string) => (ExportedSymbol | undefined)[],
): ExportedSymbol[] {
  const { isMatch } = requireLazily('picomatch') as typeof import('picomatch')
  const createMatcher =
    (exported: ExportedSymbol) =>
    (pattern: string): boolean =>
      pattern.startsWith('@')
        ? getClassMembers(pattern.slice(1)).includes(exported)
        : exported.names.some((name) => isMatch(name, pattern))
  const excluded = patterns.filter((pattern) => pattern.startsWith('!')).map((pattern) => pattern.slice(1))
  const included = patterns.filter((pattern) => !pattern.startsWith('!'))
  return functions.filter(
    (exported) =>
      (included.length === 0 || included.some(createMatcher(exported))) && !excluded.some(createMatcher(exported)),
  )
}
