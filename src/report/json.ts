import { randomUUID } from 'node:crypto'

/** Returns JSON that a CI runner cannot interpret as a command when printed. The escapes do not change its value. */
function stringifyForCi(value: unknown): string {
  return JSON.stringify(value, null, 2).replace(/(##(?:vso)?)\[/gi, '$1\\u005b')
}

/**
 * Yields the JSON of the document that `createDocument` builds around `items`, one item at a time. As one string, a
 * long list would take many times the memory of its items.
 */
export function* formatJsonChunks<T>(
  createDocument: (list: unknown[]) => object,
  items: T[],
  convertItem: (item: T) => unknown = (item) => item,
): Generator<string> {
  const placeholder = randomUUID()
  const [before = '', after = ''] = stringifyForCi(createDocument(items.length > 0 ? [placeholder] : [])).split(
    `"${placeholder}"`,
  )
  const newLine = before.slice(before.lastIndexOf('\n'))
  yield before
  for (const [index, item] of items.entries()) {
    const separator = index > 0 ? `,${newLine}` : ''
    yield separator + stringifyForCi(convertItem(item)).replaceAll('\n', newLine)
  }
  yield `${after}\n`
}
