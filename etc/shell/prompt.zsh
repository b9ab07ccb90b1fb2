# A role shell starts with ZDOTDIR set to this file's folder, where it is installed as .zshenv. It
# restores ZDOTDIR, so that zsh goes on to the user's own files, and puts the roles in the prompt.

if [[ -n ${RBAC_ZDOTDIR+set} ]]; then
  ZDOTDIR=$RBAC_ZDOTDIR
  unset RBAC_ZDOTDIR
else
  unset ZDOTDIR
fi

if [[ -o interactive ]]; then
  # The prompt refers to an element of psvar, so zsh never expands anything in a role's name.
  function _rbac_show_roles {
    emulate -L zsh
    local prefix='%(77V.(%77v%) .)'
    psvar[77]=${RBAC_ROLES-}
    [[ $PS1 == *"$prefix"* || $PS1 == *RBAC_ROLES* ]] || PS1=$prefix$PS1
  }

  # Themes rebuild PS1 in their precmd hooks, so ours must be the last.
  function _rbac_add_hook {
    emulate -L zsh
    precmd_functions+=(_rbac_show_roles)
    _rbac_show_roles
  }

  # This runs just before the first prompt: after .zshrc, and after the hooks that it added.
  sched +0 _rbac_add_hook
fi

if [[ -r ${ZDOTDIR-$HOME}/.zshenv ]]; then
  source "${ZDOTDIR-$HOME}/.zshenv"
fi
