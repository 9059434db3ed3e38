/** One element of Valgrind's XML, not yet parsed. */
export interface XmlFragment {
  name: string
  text: string
  /**
   * `truncated` lacks its end tag, `unmatched` is an end tag with no start tag, and `oversize` is only the beginning
   * of an element that exceeds `MAX_RECORD_CHARACTERS`.
   */
  state: 'complete' | 'truncated' | 'unmatched' | 'oversize'
}

/** An error with three stacks of 500 frames needs a tenth of this limit. */
export const MAX_RECORD_CHARACTERS = 4 * 1024 * 1024
const MAX_TAG_LENGTH = 32

/**
 * Incrementally extracts the named elements from XML. A crash, a Valgrind bug or a program's output often leaves
 * the XML truncated or ill-formed, so extraction does not depend on the document around an element.
 */
export class XmlSplitter {
  readonly #tagPattern: RegExp
  /** The tail of the previous chunk, which may be a partial tag. */
  #pendingText = ''
  #openFragment: XmlFragment | undefined

  /** None of `names` may occur inside another. */
  constructor(names: readonly string[]) {
    this.#tagPattern = new RegExp(`<(/?)(${names.join('|')})>`, 'g')
  }

  splitChunk(chunk: string): XmlFragment[] {
    const text = this.#pendingText + chunk
    const fragments: XmlFragment[] = []
    let offset = 0
    for (const { 0: tag, 1: slash, 2: name = '', index } of text.matchAll(this.#tagPattern)) {
      this.#appendText(text.slice(offset, index))
      offset = index + tag.length
      if (slash && this.#openFragment?.name === name) {
        this.#appendText(tag)
        fragments.push(...this.#closeFragment('complete'))
        continue
      }
      fragments.push(...this.#closeFragment('truncated'))
      if (slash) fragments.push({ name, text: '', state: 'unmatched' })
      else this.#openFragment = { name, text: tag, state: 'truncated' }
    }
    const pendingOffset = Math.max(offset, text.length - MAX_TAG_LENGTH)
    this.#appendText(text.slice(offset, pendingOffset))
    this.#pendingText = text.slice(pendingOffset)
    return fragments
  }

  /** Returns the available part of a truncated last element. */
  end(): XmlFragment[] {
    this.#appendText(this.#pendingText)
    this.#pendingText = ''
    return this.#closeFragment('truncated')
  }

  #appendText(text: string): void {
    const fragment = this.#openFragment
    if (!fragment || fragment.state === 'oversize') return
    fragment.text += text
    if (fragment.text.length > MAX_RECORD_CHARACTERS) fragment.state = 'oversize'
  }

  #closeFragment(state: 'complete' | 'truncated'): XmlFragment[] {
    const fragment = this.#openFragment
    this.#openFragment = undefined
    if (!fragment) return []
    return [fragment.state === 'oversize' ? fragment : { ...fragment, state }]
  }
}
